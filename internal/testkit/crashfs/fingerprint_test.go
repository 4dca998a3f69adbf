package crashfs_test

import (
	"testing"

	"github.com/go-git/go-billy/v5/util"

	"nfsquared/internal/testkit/crashfs"
)

// A sweep tries only one of the disks that share a fingerprint, so no difference may escape it.
func TestFingerprintTellsCopiesApart(t *testing.T) {
	disk := crashfs.New()
	if err := util.WriteFile(disk, "a", []byte("bytes"), 0o600); err != nil {
		t.Fatal(err)
	}
	if disk.Fingerprint() != disk.Clone().Fingerprint() || disk.Fingerprint() != disk.PowerLoss(crashfs.KeepAll, 0).Fingerprint() {
		t.Error("an unchanged copy differs")
	}
	seen := map[uint64]string{disk.Fingerprint(): "nothing"}
	for name, change := range map[string]func(*crashfs.FS) error{
		"overwrite": func(f *crashfs.FS) error { return util.WriteFile(f, "a", []byte("BYTES"), 0o600) },
		"truncate":  func(f *crashfs.FS) error { return util.WriteFile(f, "a", nil, 0o600) },
		"create":    func(f *crashfs.FS) error { return util.WriteFile(f, "b", nil, 0o600) },
		"rename":    func(f *crashfs.FS) error { return f.Rename("a", "b") },
		"remove":    func(f *crashfs.FS) error { return f.Remove("a") },
	} {
		changed := disk.Clone()
		if err := change(changed); err != nil {
			t.Fatal(err)
		}
		if other, same := seen[changed.Fingerprint()]; same {
			t.Errorf("%s looks like %s", name, other)
		}
		seen[changed.Fingerprint()] = name
	}
}
