# Video goes to the video servers, and everything else stays off them.
#
#   nfsq set p3 --label media=video
#   nfsq policy set video.star

VIDEO = (".avi", ".m4v", ".mkv", ".mov", ".mp4", ".mxf", ".webm")

def place(file, partitions):
    is_video = file.kind == "file" and file.name.lower().endswith(VIDEO)
    suitable = [p for p in partitions if (p.labels.get("media") == "video") == is_video]

    # If all of those are down or full, this is None, and the default places the file.
    return weighted_free(file, suitable)
