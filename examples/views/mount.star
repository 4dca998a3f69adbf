# A mount: what was at /mnt is hidden, and the other tree shows there.
old = local("/")
new = local("/srv/data")
root = graft(prune(old, "/mnt"), new, "/mnt")
