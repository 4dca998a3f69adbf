# A union mount: /mnt keeps its files, and those of /srv/data lie over them.
host = local("/")
both = merge([local("/srv/data"), subtree(host, "/mnt")], overlay)
root = graft(host, both, "/mnt")
