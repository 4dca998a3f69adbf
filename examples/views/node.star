# For `nfsq share --join` on each host. With hosts.star, /meminfo and /syslog become groups.
host = local("/")
root = merge([subtree(host, "/proc/meminfo"), subtree(host, "/var/log/syslog")], overlay)
