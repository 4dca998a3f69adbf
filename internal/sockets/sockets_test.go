package sockets

import (
	"net"
	"testing"
	"time"
)

type fake struct {
	activity Activity
	evicted  bool
}

func (f *fake) Activity() Activity { return f.activity }
func (f *fake) Evict()             { f.evicted = true }

func limitFiles(t *testing.T, n int) {
	before := openFiles
	openFiles = func() int { return n }
	lastShortage.Store(nil)
	t.Cleanup(func() { openFiles = before })
}

func connect(t *testing.T, g *Group, n int, activity Activity) (conns []*fake) {
	for range n {
		c := &fake{activity: activity}
		g.Add(c)
		t.Cleanup(func() { g.Remove(c) })
		conns = append(conns, c)
	}
	return conns
}

func wantEvicted(t *testing.T, what string, conns []*fake, first int) {
	t.Helper()
	for i, c := range conns {
		if c.evicted != (i < first) {
			t.Fatalf("%s: number %d was evicted: %v; want the first %d to be", what, i, c.evicted, first)
		}
	}
}

func TestACrowdTakesOnlyItsOwnPlaces(t *testing.T) {
	limitFiles(t, 1024)
	var nfs, partition Group
	own := connect(t, &partition, 12, Activity{Idle: time.Hour})
	mounts := connect(t, &nfs, 100, Activity{Idle: time.Hour})
	if ShortWithin(time.Hour) {
		t.Error("a shortage is reported before there is one")
	}
	crowd := connect(t, &nfs, 1000, Activity{Silent: true})
	own = append(own, connect(t, &partition, 1, Activity{Silent: true})...)
	wantEvicted(t, "the partition's", own, 0)
	wantEvicted(t, "the mounts", mounts, 0)
	wantEvicted(t, "the crowd", crowd, 1000-(512-100-13))
	if !ShortWithin(time.Hour) {
		t.Error("no shortage is reported")
	}
}

func TestTheIdlestGoesAndTheBusyGoLast(t *testing.T) {
	limitFiles(t, 1024)
	g := Group{Limit: 4}
	busy := connect(t, &g, 1, Activity{Idle: time.Hour, Busy: true})
	recent := connect(t, &g, 1, Activity{Idle: time.Second})
	newcomer := connect(t, &g, 1, Activity{Silent: true})
	idle := connect(t, &g, 1, Activity{Idle: time.Minute})
	for i, next := range [][]*fake{idle, recent, newcomer, busy} {
		wantEvicted(t, "before its turn", next, 0)
		connect(t, &g, 1, Activity{Busy: true})
		if !next[0].evicted {
			t.Fatalf("number %d did not go in its turn", i)
		}
	}
	if ShortWithin(time.Hour) {
		t.Error("a group's own limit counts as a shortage of descriptors")
	}
}

func TestAClosedConnectionFreesItsPlaceOnce(t *testing.T) {
	limitFiles(t, 256)
	var g Group
	conns := connect(t, &g, 65, Activity{})
	g.Remove(conns[0]) // evicted already
	g.Remove(conns[64])
	connect(t, &g, 2, Activity{})
	wantEvicted(t, "64 places", conns, 2)
}

func TestConnectionsGiveWayToAGrowingReservation(t *testing.T) {
	limitFiles(t, 1024)
	var g Group
	var index Reservation
	conns := connect(t, &g, 512, Activity{})
	index.Set(300)
	wantEvicted(t, "within the half that is theirs", conns, 0)
	index.Set(500)
	wantEvicted(t, "beyond it", conns, 512-(1024-minReserve-500))
	if index.Set(0); Share() != 512 {
		t.Errorf("afterwards, connections may have %d", Share())
	}
}

func TestDialedConnectionsCountUntilTheyAreClosed(t *testing.T) {
	g := Group{Limit: 2}
	var ends []net.Conn
	for i := range 4 {
		near, far := net.Pipe()
		tracked := g.Track(near)
		defer tracked.Close()
		if ends = append(ends, far); i == 1 {
			_ = tracked.Close()
		}
	}
	for i, end := range ends {
		if closed := end.SetDeadline(time.Now()) != nil; closed != (i < 2) {
			t.Errorf("connection %d is closed: %v", i, closed)
		}
	}
}
