package peer

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/fxamacker/cbor/v2"
)

// Messages are CBOR. Strings go as bytes, since file names are.
var (
	encoding, _ = cbor.EncOptions{String: cbor.StringToByteString, Time: cbor.TimeRFC3339Nano}.EncMode()
	decoding, _ = cbor.DecOptions{ByteStringToString: cbor.ByteStringToStringAllowed, FieldNameByteString: cbor.FieldNameByteStringAllowed}.DecMode()
)

// known are the errors that errors.Is still finds after a call.
var known = []error{ErrNotHere, ErrUnanswered, context.Canceled, context.DeadlineExceeded}

// Carry adds to the errors that keep their identity across a call. It is for package initialisation.
func Carry(errs ...error) { known = append(known, errs...) }

// failure is an error on its way.
type failure struct {
	Text  string
	Is    []string
	Errno uint32 // CBOR has no uintptr
	Bare  bool   // it is just the Errno, which makes it a refusal
}

func failureOf(err error) *failure {
	if err == nil {
		return nil
	}
	f := &failure{Text: err.Error()}
	errno, _ := errors.AsType[syscall.Errno](err)
	f.Errno = uint32(errno)
	_, f.Bare = err.(syscall.Errno) //nolint:errorlint // see Bare
	for _, kind := range known {
		if errors.Is(err, kind) {
			f.Is = append(f.Is, kind.Error())
		}
	}
	return f
}

func (f *failure) err() error {
	switch {
	case f == nil:
		return nil
	case f.Bare:
		return syscall.Errno(f.Errno)
	}
	return f
}

func (f *failure) Error() string { return f.Text }

func (f *failure) Unwrap() []error {
	kinds := slices.DeleteFunc(slices.Clone(known), func(kind error) bool { return !slices.Contains(f.Is, kind.Error()) })
	if f.Errno != 0 {
		kinds = append(kinds, syscall.Errno(f.Errno))
	}
	return kinds
}
