package placer

// maxPath is PATH_MAX of Linux. Nothing limits the depth of a tree, and if each
// level had its whole path, a walk would need memory by the square of the depth.
const maxPath = 4096

// elided stands for the directories that a long path leaves out.
const elided = "/..."

// Below returns the path of a directory in the one at dirPath. It is cut at 4,096 bytes, and "/..." stands for the rest.
func Below(dirPath, name string) string {
	if len(dirPath) > maxPath {
		return dirPath
	}
	at := dirPath + "/" + name
	if len(at) > maxPath {
		return at[:maxPath] + elided
	}
	return at
}
