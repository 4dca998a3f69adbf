# Three trees as one. Directories of one path are joined, and files of one path are numbered.
# The built-in rename does the same; this shows how to write a conflict function.
def numbered(path, versions):
    if all([stat(v).kind == "dir" for v in versions]):
        return versions[0]
    return {"%s.%d" % (path, i): v for i, v in enumerate(versions)}

root = merge([local("/a"), local("/b"), local("/c")], numbered)
