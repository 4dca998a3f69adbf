package stored

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
)

// Files is a directory on a partition, as metadata needs it. A call waits for a
// server that is away until its context ends. A missing file is fs.ErrNotExist.
//
// Only Write and Commit make anything durable; they do so for the file's name too.
type Files interface {
	// Create makes an empty file and its parents. It leaves an existing file alone.
	Create(ctx context.Context, name string) error
	// ReadAt fills p, or less of it at the end of the file.
	ReadAt(ctx context.Context, name string, p []byte, off uint64) (int, error)
	// Write is durable when it returns.
	Write(ctx context.Context, name string, off uint64, data []byte) error
	Commit(ctx context.Context, name string) error
	// Remove succeeds if the file is missing.
	Remove(ctx context.Context, name string) error
	Names(ctx context.Context, dir string) ([]string, error)
	// Describe tells an operator where the file is.
	Describe(name string) string
}

// ReadFile returns a file's content, up to limit bytes.
func ReadFile(ctx context.Context, files Files, name string, limit int) ([]byte, error) {
	var content []byte
	for step := 32 << 10; len(content) < limit; step *= 4 {
		have := len(content)
		content = append(content, make([]byte, min(step, limit-have))...)
		n, err := files.ReadAt(ctx, name, content[have:], uint64(have))
		if err != nil {
			return nil, err
		}
		if have+n < len(content) {
			return content[:have+n], nil
		}
	}
	return content, nil
}

// Twins are the two files NAME.a and NAME.b, which hold the same one frame.
// They are overwritten one after the other, so a crash leaves one of them
// whole, and once a write has returned either can be lost without going back
// to older content. Readers take a if it is whole.
const (
	twinA, twinB = ".a", ".b"
	maxTwin      = 16 << 20
)

// TwinNames returns the two files that hold name.
func TwinNames(name string) [2]string { return [2]string{name + twinA, name + twinB} }

// WriteTwins replaces the content of a pair of twins, atomically.
func WriteTwins(ctx context.Context, files Files, name string, payload []byte) error {
	if len(payload) == 0 || FrameHeader+len(payload) > maxTwin {
		return fmt.Errorf("%s cannot hold %d bytes", files.Describe(name), len(payload))
	}
	// The twin that readers use goes last. The other may be older, left by a crash between the two.
	order := [2]string{name + twinB, name + twinA}
	_, err := readTwin(ctx, files, name+twinA)
	if absentOrDamaged(err) {
		if _, err = readTwin(ctx, files, name+twinB); err == nil {
			order = TwinNames(name)
		}
	}
	if err != nil && !absentOrDamaged(err) {
		return err
	}
	frame := AppendFrame(nil, payload)
	for _, twin := range order {
		if err := files.Create(ctx, twin); err != nil {
			return err
		}
		if err := files.Write(ctx, twin, 0, frame); err != nil {
			return err
		}
	}
	return nil
}

// ReadTwins returns the content of a pair of twins. The error is
// fs.ErrNotExist if the first WriteTwins never got half way.
func ReadTwins(ctx context.Context, files Files, name string) ([]byte, error) {
	payload, errA := readTwin(ctx, files, name+twinA)
	if !absentOrDamaged(errA) {
		return payload, errA
	}
	payload, errB := readTwin(ctx, files, name+twinB)
	if !absentOrDamaged(errB) {
		return payload, errB
	}
	return nil, errA
}

// CheckTwins returns an error unless both twins are whole.
func CheckTwins(ctx context.Context, files Files, name string) error {
	for _, twin := range TwinNames(name) {
		if _, err := readTwin(ctx, files, twin); errors.Is(err, fs.ErrNotExist) {
			return Damaged("%s is missing", files.Describe(twin))
		} else if err != nil {
			return err
		}
	}
	return nil
}

func readTwin(ctx context.Context, files Files, name string) ([]byte, error) {
	content, err := ReadFile(ctx, files, name, maxTwin)
	if err != nil {
		return nil, err
	}
	payload, ok := OpenFrame(content, 0)
	if !ok {
		return nil, Damaged("%s fails its checksum", files.Describe(name))
	}
	return payload, nil
}

func absentOrDamaged(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, ErrDamaged)
}
