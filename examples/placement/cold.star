# Files that no one has read or written for a month go to the slow machines, and
# come back once they are in use again. New files start on the fast ones.
#
#   nfsq set p3 --label tier=slow
#   nfsq policy set cold.star
#
# Existing files move only when a rebalance applies the policy, so run one every night.

COLD_AFTER = 30 * DAY
WORTH_MOVING = 64 * KiB  # a smaller file frees too little space

def place(file, partitions):
    cold = file.kind == "file" and file.idle >= COLD_AFTER and file.size >= WORTH_MOVING
    tier = [p for p in partitions if (p.labels.get("tier") == "slow") == cold]

    # If that tier is down or full, this is None: the default places a new file,
    # and leaves an existing one where it is.
    return weighted_free(file, tier)
