# Only the logs that have reached 4 KiB.
logs = subtree(local("/"), "/var/log")
root = empty()
for entry in list(logs):
    log = walk(logs, entry)
    if log != None and stat(log).kind == "file" and stat(log).size >= 4 * KiB:
        root = graft(root, log, name(log))
