package datadir

import (
	"os"
	"time"
)

const retryDelay = 2 * time.Second

// keep stores a file. If the disk refuses, it holds the content in memory and goes on trying.
func (d *Dir) keep(name string, content []byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.unsaved[name] = content
	d.save()
}

// save stores what is unsaved. The caller holds d.mu.
func (d *Dir) save() {
	var refusal error
	for name, content := range d.unsaved {
		if err := d.Store(name, content); err != nil {
			refusal = err
		} else {
			delete(d.unsaved, name)
		}
	}
	if refusal != nil && d.retry == nil {
		d.retry = time.AfterFunc(retryDelay, func() {
			d.mu.Lock()
			defer d.mu.Unlock()
			d.retry = nil
			d.save()
		})
	}
	d.trouble.Store(&refusal)
}

// stopSaving tries a last time.
func (d *Dir) stopSaving() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.save()
	clear(d.unsaved)
	if d.retry != nil {
		d.retry.Stop()
	}
}

// read returns a file as it was last kept.
func (d *Dir) read(name string) ([]byte, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if content, ok := d.unsaved[name]; ok {
		return content, nil
	}
	return os.ReadFile(d.Join(name))
}

// Trouble returns why a file is still unsaved, or nil. It does not wait for the disk.
func (d *Dir) Trouble() error {
	if err := d.trouble.Load(); err != nil {
		return *err
	}
	return nil
}
