# One team per server: /pool/design and all below it go to the partitions that
# have the label team=design. The rest shares the partitions with no team.
#
#   nfsq set p2 --label team=design
#   nfsq set p3 --label team=research
#   nfsq policy set teams.star

def team_of(file):
    parts = file.path.split("/")  # "", "pool", the team, ...
    return parts[2] if len(parts) > 2 else None

def place(file, partitions):
    team = team_of(file)
    own = [p for p in partitions if p.labels.get("team") == team]
    shared = [p for p in partitions if "team" not in p.labels]

    # A team whose server is down or full spills onto the shared ones. With none
    # of those either, this is None, and the default places the file on any server.
    return weighted_free(file, own or shared)
