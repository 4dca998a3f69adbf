# A union mount: the files of /srv/data show in /mnt where it has none of that name.
host = local("/")
both = merge([subtree(host, "/mnt"), local("/srv/data")], overlay)
root = graft(host, both, "/mnt")
