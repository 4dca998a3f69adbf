package script

import (
	"errors"
	"fmt"
	"strings"

	"go.starlark.net/resolve"
	"go.starlark.net/starlark"
	"go.starlark.net/syntax"

	"nfsquared/internal/safetext"
)

// A cause can quote any value of the script's, and it ends up in logs.
const maxCause = 300

func errorAt(at syntax.Position, cause string) error {
	if len(cause) > maxCause {
		cause = strings.ToValidUTF8(cause[:maxCause], "") + "..."
	}
	return fmt.Errorf("%s: %s", at, safetext.Line(cause))
}

func (p *Policy) locate(err error) error { return Locate(p.name, err) }

// Locate words an error of the interpreter, in the file of some name, as file:line:column: cause.
func Locate(name string, err error) error {
	if e, ok := errors.AsType[*starlark.EvalError](err); ok {
		for i := range e.CallStack {
			if at := e.CallStack.At(i).Pos; at.Line > 0 { // the frame of a built-in has none
				return errorAt(at, strings.TrimPrefix(e.Msg, "Starlark computation cancelled: "))
			}
		}
	}
	if e, ok := errors.AsType[syntax.Error](err); ok {
		return errorAt(e.Pos, e.Msg)
	}
	if list, ok := errors.AsType[resolve.ErrorList](err); ok {
		return errorAt(list[0].Pos, list[0].Msg)
	}
	return fmt.Errorf("%s: %w", name, err)
}
