package peer

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/fxamacker/cbor/v2"
)

// Messages are CBOR maps, whose keys are the fields' cbor tags, or else their json tags.
// Strings go as bytes, since file names are.
var (
	encoder, _ = cbor.EncOptions{String: cbor.StringToByteString, Time: cbor.TimeRFC3339Nano}.EncMode()
	decoder, _ = cbor.DecOptions{ByteStringToString: cbor.ByteStringToStringAllowed, FieldNameByteString: cbor.FieldNameByteStringAllowed}.DecMode()
)

// Code names an error on the wire. The error's text and its Go name may change; its code may not.
type Code string

// codes holds the errors that errors.Is still finds after a call. An errno goes by name, since systems number them differently.
var codes = map[Code]error{
	"not-here": ErrNotHere, "unanswered": ErrUnanswered, "canceled": context.Canceled, "deadline": context.DeadlineExceeded,

	"EACCES": syscall.EACCES, "EAGAIN": syscall.EAGAIN, "EBADF": syscall.EBADF, "EBUSY": syscall.EBUSY, "EDQUOT": syscall.EDQUOT,
	"EEXIST": syscall.EEXIST, "EFBIG": syscall.EFBIG, "EINVAL": syscall.EINVAL, "EIO": syscall.EIO, "EISDIR": syscall.EISDIR,
	"ELOOP": syscall.ELOOP, "EMLINK": syscall.EMLINK, "ENAMETOOLONG": syscall.ENAMETOOLONG, "ENODEV": syscall.ENODEV,
	"ENOENT": syscall.ENOENT, "ENOSPC": syscall.ENOSPC, "ENOTDIR": syscall.ENOTDIR, "ENOTEMPTY": syscall.ENOTEMPTY,
	"ENOTSUP": syscall.ENOTSUP, "ENXIO": syscall.ENXIO, "EPERM": syscall.EPERM, "EROFS": syscall.EROFS, "ESTALE": syscall.ESTALE,
	"EXDEV": syscall.EXDEV,
}

// Carry gives an error a code, so that it keeps its identity across a call. It is for package initialisation.
func Carry(code Code, err error) {
	if codes[code] != nil {
		panic("peer: two errors have the code " + code)
	}
	codes[code] = err
}

// failure is an error on its way.
type failure struct {
	Text  string `cbor:"text"` // only for people to read
	Codes []Code `cbor:"codes"`
	Bare  bool   `cbor:"bare"` // it is just an errno, which makes it a refusal
}

func failureOf(err error) *failure {
	if err == nil {
		return nil
	}
	f := &failure{Text: err.Error()}
	_, f.Bare = err.(syscall.Errno) //nolint:errorlint // see Bare
	errno, _ := errors.AsType[syscall.Errno](err)
	for code, kind := range codes {
		// Of several errnos, callers look at the first.
		if other, isErrno := kind.(syscall.Errno); isErrno && other == errno || !isErrno && errors.Is(err, kind) { //nolint:errorlint // kinds are not wrapped
			f.Codes = append(f.Codes, code)
		}
	}
	slices.Sort(f.Codes)
	return f
}

func (f *failure) err() error {
	if f == nil {
		return nil
	}
	if errno, isErrno := errors.AsType[syscall.Errno](f); isErrno && f.Bare {
		return errno
	}
	return f
}

func (f *failure) Error() string { return f.Text }

func (f *failure) Unwrap() (kinds []error) {
	for _, code := range f.Codes {
		if kind := codes[code]; kind != nil {
			kinds = append(kinds, kind)
		}
	}
	return kinds
}
