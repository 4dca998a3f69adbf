package peer

import (
	"crypto/rand"
	"fmt"
	"strconv"
	"strings"
)

// A team holds the partitions under a name, which tells its version. So gateways of two versions are two
// teams, of which the partitions' leases admit one, even if the other is too old to know of versions.
const teamPrefix = "cluster-"

// NewTeamName returns a name that no team has had.
func NewTeamName() string { return fmt.Sprintf("%sv%d-%s", teamPrefix, Version, rand.Text()) }

// VersionOf returns the version of the team that has a name, or 0 if it is a lone gateway's.
func VersionOf(name string) int {
	rest, isTeam := strings.CutPrefix(name, teamPrefix)
	if !isTeam {
		return 0
	}
	number, _, _ := strings.Cut(rest, "-")
	return ParseVersion(number)
}

// ParseVersion reads "v2" and the like. Anything else is version 1, which never named itself.
func ParseVersion(word string) int {
	number, marked := strings.CutPrefix(word, "v")
	if version, err := strconv.Atoi(number); marked && err == nil && version > 1 {
		return version
	}
	return 1
}

// Mismatch says what to do about a gateway that speaks another version.
func Mismatch(version int) string {
	age := "an older"
	if version > Version {
		age = "a newer"
	}
	return fmt.Sprintf("it runs %s nfsq, which speaks version %d of the protocol between gateways where this one speaks %d; "+
		"stop all gateways of the pool, install one version of nfsq on each, and start them again", age, version, Version)
}
