# For a gateway: a global mount. Each site's pool is a directory, and can be written to.
#   nfsq view add global global.star --env EAST=nfs://east.example.org/pool
sites = {"west": pool("/pool"), "east": nfs(getenv("EAST"))}
root = empty()
for site, tree in sites.items():
    root = graft(root, tree, site)
