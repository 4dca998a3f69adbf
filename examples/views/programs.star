# One directory of a host.
root = subtree(local("/"), "/usr/bin")
