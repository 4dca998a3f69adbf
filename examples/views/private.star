# A private name space: the host, without what users need not see.
root = local("/")
for secret in ["/etc", "/root", "/sbin", "/usr/sbin", "/var/log"]:
    root = prune(root, secret)
