# A host's place for temporary files, wherever it has one. A subtree that is missing is false.
host = local("/")
root = subtree(host, "/tmp") or subtree(host, "/temp") or subtree(host, getenv("HOME"))
