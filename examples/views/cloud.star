# For `nfsq share --join` on each host. With hosts.star, programs and libraries are sorted by system and processor.
host = local("/")
system, processor = getenv("OSTYPE", "unknown"), getenv("MACHTYPE", "unknown")
libraries = "/usr/lib64" if "64" in processor else "/usr/lib"
mine = merge([extend(subtree(host, "/usr/bin"), "/bin"), extend(subtree(host, libraries), "/lib")], overlay)
root = extend(mine, "/os/%s/%s" % (system, processor))
