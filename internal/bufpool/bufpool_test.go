package bufpool

import "testing"

func TestGetFitsEverySize(t *testing.T) {
	for _, shift := range []int{0, 1, 7, 8, 9, 12, 15, 16, 17, 20, maxShift} {
		power := 1 << shift
		for _, n := range []int{power - 1, power, power + power/8, power + power/8 + 1, power + maxHeadroom + 1} {
			b := Get(n)
			if len(b.B) != n || cap(b.B) != Capacity(n) || Capacity(n) > max(2*n, 288) {
				t.Errorf("Get(%d): len %d, cap %d, Capacity %d", n, len(b.B), cap(b.B), Capacity(n))
			}
			b.Release()
		}
	}
}

func TestHeadersDoNotDoubleAPayload(t *testing.T) {
	if got := Capacity(1<<20 + 4<<10); got > 1<<20+maxHeadroom {
		t.Errorf("1 MiB and its headers take %d bytes", got)
	}
}

func TestOwnerMayReplaceB(t *testing.T) {
	b := Get(1000)
	b.B = []byte{1}
	b.Release()
	if got := len(Get(1000).B); got != 1000 {
		t.Errorf("the next buffer has %d bytes", got)
	}
}

func TestOnlyASecondReleasePanics(t *testing.T) {
	(*Buffer)(nil).Release()
	b := Get(1)
	b.Release()
	defer func() {
		if recover() == nil {
			t.Error("a second Release went unnoticed")
		}
	}()
	b.Release()
}
