package proof

import (
	"bytes"
	"errors"
	"hash/crc64"
	"io"
	"os"
	"path/filepath"
	"slices"

	"nfsquared/internal/testkit/crashfs"
)

// image is all that outlives a gateway that is killed. Nothing in it is ever changed.
type image struct {
	disks []*crashfs.FS
	index []indexFile
}

// indexFile is sparse: zeros follow its start.
type indexFile struct {
	name  string
	start []byte
	size  int64
}

// readIndex copies an index that may be open, as a kill would leave it.
func readIndex(dir string) (files []indexFile, err error) {
	entries, err := os.ReadDir(dir)
	for _, e := range entries {
		f, err := readIndexFile(filepath.Join(dir, e.Name()))
		if err != nil {
			return nil, err
		}
		files = append(files, f)
	}
	return files, err
}

func readIndexFile(path string) (indexFile, error) {
	f, err := os.Open(path)
	if err != nil {
		return indexFile{}, err
	}
	defer f.Close()
	size, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		return indexFile{}, err
	}
	// Badger's files are megabytes long and filled from the start. No record has this many zeros.
	const step = 64 << 10
	var start []byte
	for chunk := make([]byte, step); err == nil && int64(len(start)) < size; {
		chunk = chunk[:min(step, size-int64(len(start)))]
		if _, err = f.ReadAt(chunk, int64(len(start))); bytes.Count(chunk, []byte{0}) == len(chunk) {
			break
		}
		start = append(start, chunk...)
	}
	return indexFile{filepath.Base(path), bytes.Clone(bytes.TrimRight(start, "\x00")), size}, err
}

func writeIndex(dir string, files []indexFile) (err error) {
	for _, f := range files {
		path := filepath.Join(dir, f.name)
		err = errors.Join(err, os.WriteFile(path, f.start, 0o600), os.Truncate(path, f.size))
	}
	return err
}

// powerLoss returns the image after one partition, counted from 1, or all of them lost power.
func (m image) powerLoss(partition int, loss crashfs.Loss, seed uint64) image {
	m.disks = slices.Clone(m.disks)
	for i, disk := range m.disks {
		if partition == allPartitions || partition == i+1 {
			m.disks[i] = disk.PowerLoss(loss, seed+uint64(i)<<32)
		}
	}
	return m
}

const allPartitions = -1

var crcTable = crc64.MakeTable(crc64.ECMA)

// fingerprint is equal for images that a gateway cannot tell apart.
func (m image) fingerprint() (sum uint64) {
	for _, disk := range m.disks {
		sum = sum*31 + disk.Fingerprint()
	}
	for _, f := range m.index {
		sum = crc64.Update(sum, crcTable, append([]byte(f.name), f.start...))
	}
	return sum
}
