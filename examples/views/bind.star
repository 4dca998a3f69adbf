# A bind mount: /srv/data also shows as /data.
host = local("/")
root = graft(host, subtree(host, "/srv/data"), "/data")
