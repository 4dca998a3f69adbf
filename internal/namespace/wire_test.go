package namespace

import "testing"

// These values travel between gateways. A change needs a new peer.Version.
func TestFieldsKeepTheirBits(t *testing.T) {
	for bit, field := range []Field{Mode, UID, GID, Size, Atime, Mtime, AtimeNow, MtimeNow, Guard} {
		if field != 1<<bit {
			t.Errorf("the field of bit %d is %#x", bit, field)
		}
	}
}
