# For a gateway: every share that has joined. A file that several have becomes a directory of them all.
root = merge(joined(), group)
