package access

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
)

// idSpace is what a rule says about either uids or gids.
type idSpace struct {
	anonymous uint32
	maps      []idMap // none overlap, on either side, so they can be inverted
}

// idMap pairs count ids of the client with as many of the pool. Both ranges end before invalidID.
type idMap struct{ client, pool, count uint32 }

func (m idMap) String() string {
	if m.count == 1 {
		return fmt.Sprintf("%d:%d", m.client, m.pool)
	}
	return fmt.Sprintf("%d:%d:%d", m.client, m.pool, m.count)
}

func (m idMap) overlaps(o idMap) bool {
	return m.client < o.client+o.count && o.client < m.client+m.count ||
		m.pool < o.pool+o.count && o.pool < m.pool+m.count
}

// options returns what differs from the defaults. kind is "uid" or "gid".
func (s idSpace) options(kind string) (options []string) {
	if s.anonymous != nobody {
		options = append(options, fmt.Sprintf("anon%s=%d", kind, s.anonymous))
	}
	for _, m := range s.maps {
		options = append(options, kind+"map="+m.String())
	}
	return options
}

// setAnonymous takes negative ids too: -2 is the traditional nobody.
func (s *idSpace) setAnonymous(text string) error {
	id, err := strconv.ParseInt(text, 10, 64)
	if err != nil || id < math.MinInt32 || id >= invalidID || id == -1 {
		return fmt.Errorf("it takes a number from 0 to %d", uint32(invalidID-1))
	}
	s.anonymous = uint32(id)
	return nil
}

var errMapSyntax = errors.New("it takes the numbers CLIENT:POOL or CLIENT:POOL:COUNT, like 1000:51000:100")

func (s *idSpace) addMap(text string) error {
	fields, numbers := strings.Split(text, ":"), [3]uint64{2: 1}
	if len(fields) != 2 && len(fields) != 3 {
		return errMapSyntax
	}
	for i, field := range fields {
		var err error
		if numbers[i], err = strconv.ParseUint(field, 10, 32); err != nil {
			return errMapSyntax
		}
	}
	client, pool, count := numbers[0], numbers[1], numbers[2]
	if count == 0 {
		return errors.New("COUNT must be 1 or more")
	}
	if max(client, pool)+count > invalidID {
		return fmt.Errorf("it runs past the highest id, %d", uint32(invalidID-1))
	}
	m := idMap{uint32(client), uint32(pool), uint32(count)}
	for _, old := range s.maps {
		if m.overlaps(old) {
			return fmt.Errorf("it overlaps %s; map each id once, on either side", old)
		}
	}
	s.maps = append(s.maps, m)
	return nil
}
