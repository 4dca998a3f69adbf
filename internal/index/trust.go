package index

import (
	"errors"
	"fmt"
	"os"

	"github.com/dgraph-io/badger/v4"
)

// The marker vouches for the files. After a clean close it holds their inventory.
// In use it holds the boot id: they survive a crash of the process alone, in the page cache.
const markerName = "trusted"

// inventory lists Badger's files with their sizes. Badger takes a shortened manifest for a whole one.
func inventory(dir string) []byte {
	list := []byte("closed\n")
	entries, _ := os.ReadDir(dir) // what cannot be listed does not match
	for _, e := range entries {
		if info, err := e.Info(); err == nil && e.Name() != markerName {
			list = fmt.Appendln(list, e.Name(), info.Size())
		}
	}
	return list
}

// openVerified reads every block, because Badger answers "no such key" for one that fails its checksum.
func openVerified(opts badger.Options) (db *badger.DB, err error) {
	if db, err = badger.Open(opts); err != nil {
		return nil, err
	}
	defer func() {
		if cause := recover(); cause != nil { // VerifyChecksum panics while it words its error
			err = fmt.Errorf("damaged block: %v", cause)
		}
		if err != nil {
			_ = db.Close()
		}
	}()
	return db, db.VerifyChecksum()
}

func writeSynced(path string, content []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(content)
	return errors.Join(err, f.Sync(), f.Close())
}
