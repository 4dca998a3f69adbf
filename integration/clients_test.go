package integration

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"path/filepath"
	"regexp"
	"slices"
	"testing"

	"github.com/willscott/go-nfs-client/nfs"
	"github.com/willscott/go-nfs-client/nfs/rpc"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/nfsdial"
)

func TestLibnfs(t *testing.T) {
	t.Parallel()
	lab.RequirePrograms(t, "nfs-ls", "nfs-cp")
	gateway := lab.StartGateway(t, lab.GatewayOptions{})
	data := checkLibnfs(t, gateway.Export)
	if gateway.Run("cat", "/pool/copied") != string(data) {
		t.Error("the pool does not hold what nfs-cp wrote")
	}
}

// checkLibnfs copies a file to "copied" and back, and returns its bytes.
func checkLibnfs(t *testing.T, export lab.Export) []byte {
	t.Helper()
	out, back, data := lab.Dir(t), lab.Dir(t), noise("libnfs", 3_000_001)
	writeFile(t, filepath.Join(out, "file"), data)
	remote := export.Join("copied").URL()
	lab.Command{Args: []string{"nfs-cp", filepath.Join(out, "file"), remote}}.Run(t)
	lab.Command{Args: []string{"nfs-cp", remote, filepath.Join(back, "file")}}.Run(t)
	takeSnapshot(t, back).mustEqual(t, takeSnapshot(t, out))

	listing := lab.Command{Args: []string{"nfs-ls", export.URL()}}.Run(t)
	if !regexp.MustCompile(`(?m)^-rw.* 3000001 copied$`).MatchString(listing) {
		t.Errorf("nfs-ls does not show the file and its size:\n%s", listing)
	}
	return data
}

func TestGoNFSClient(t *testing.T) {
	t.Parallel()
	checkGoNFSClient(t, lab.StartGateway(t, lab.GatewayOptions{}).Export)
}

func checkGoNFSClient(t *testing.T, export lab.Export) {
	t.Helper()
	client, err := nfsdial.TCP(lab.Loopback(export.NFSPort), false)
	lab.Must(t, err)
	defer client.Close()
	mount := nfs.Mount{Client: client}
	target, err := mount.Mount(export.Path, rpc.NewAuthUnix("test", lab.User, lab.User).Auth())
	lab.Must(t, err)

	_, err = target.Mkdir("dir", 0o755)
	lab.Must(t, err)
	data := noise("go-nfs-client", 2_500_003)
	file, err := target.OpenFile("first", 0o644)
	lab.Must(t, err)
	_, err = file.Write(data)
	lab.Must(t, errors.Join(err, file.Close()))
	lab.Must(t, target.Rename("first", "dir/second"))

	file, err = target.Open("dir/second")
	lab.Must(t, err)
	got, err := io.ReadAll(file)
	lab.Must(t, err)
	if !bytes.Equal(got, data) {
		t.Errorf("read %d bytes that differ from the %d written", len(got), len(data))
	}
	entries, err := target.ReadDirPlus("dir")
	lab.Must(t, err)
	entries = slices.DeleteFunc(entries, func(e *nfs.EntryPlus) bool { return e.Name() == "." || e.Name() == ".." })
	if len(entries) != 1 || entries[0].Name() != "second" || entries[0].Size() != int64(len(data)) {
		t.Errorf("dir holds %+v, want only second, of %d bytes", entries, len(data))
	}

	lab.Must(t, target.Remove("dir/second"))
	lab.Must(t, target.RmDir("dir"))
	if _, _, err := target.Lookup("dir"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("looking up a removed directory: %v", err)
	}
	lab.Must(t, mount.Unmount())
}
