# The start of every script that runs in a guest.
set -Eeuo pipefail
trap 'echo "exit $? from: $BASH_COMMAND" >&2' ERR

# signalled succeeds once the host has called Job.Signal.
signalled() { [[ -e $0.signal ]]; }

# pause prints a line and waits for the signal.
pause() {
  echo paused
  until signalled; do sleep 0.2; done
}

# equal GOT WANT
equal() {
  [[ $1 == "$2" ]] || { echo "got '$1', want '$2'" >&2; return 1; }
}

# same_tree A B compares names, bytes, link targets, modes, and files' link counts and modification times.
same_tree() {
  local format=(-mindepth 1 -type f -printf '%P %M %n %Ts\n' -o -printf '%P %M\n')
  diff -r --no-dereference "$1" "$2"
  diff <(find "$1" "${format[@]}" | sort) <(find "$2" "${format[@]}" | sort)
}

