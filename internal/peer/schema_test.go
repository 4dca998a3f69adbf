package peer

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
)

func describeType[T any]() (lines []string, err error) {
	all, err := describe(map[string]signature{"m": {reflect.TypeFor[T](), reflect.TypeFor[None]()}})
	return slices.DeleteFunc(all, func(line string) bool { return strings.HasPrefix(line, "error ") }), err
}

func TestFieldsWithoutFixedKeysAreFound(t *testing.T) {
	type bare struct{ Loose int }
	type nested struct {
		Deep map[string][]*bare `cbor:"deep"`
	}
	type embedding struct{ bare }
	type optionsOnly struct {
		Loose int `json:",omitempty"`
	}
	type twice struct {
		First int `cbor:"key"`
		Loose int `json:"key"`
	}
	type dynamic struct {
		Loose error `cbor:"Loose"`
	}
	for i, try := range []func() ([]string, error){
		describeType[nested], describeType[embedding], describeType[optionsOnly], describeType[twice], describeType[dynamic],
	} {
		if _, err := try(); err == nil || !strings.Contains(err.Error(), "Loose") {
			t.Errorf("type %d: got %v, want the field named", i, err)
		}
	}
}

func TestRenamesLeaveTheWireAlone(t *testing.T) {
	type before struct {
		Count int    `cbor:"n"`
		Name  string `json:"name"`
	}
	type after struct {
		Title string `json:"name"`
		Total int    `cbor:"n"`
	}
	old, _ := describeType[before]()
	renamed, _ := describeType[after]()
	if want := []string{"m >.n int", "m >.name string"}; !slices.Equal(old, want) || !slices.Equal(renamed, want) {
		t.Errorf("the descriptions are %q and %q, want %q", old, renamed, want)
	}
	message, err := encoder.Marshal(before{7, "\xff"})
	var got after
	if err = errors.Join(err, decoder.Unmarshal(message, &got)); err != nil || got != (after{"\xff", 7}) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestErrorsGoByCode(t *testing.T) {
	across := func(sent error, text string) error {
		f := failureOf(sent)
		f.Text = text
		message, err := encoder.Marshal(f)
		var got *failure
		if err = errors.Join(err, decoder.Unmarshal(message, &got)); err != nil {
			t.Fatal(err)
		}
		return got.err()
	}
	for code, kind := range codes {
		if got := across(fmt.Errorf("wrapped: %w", kind), "other words"); !errors.Is(got, kind) || got.Error() != "other words" {
			t.Errorf("%s arrives as %v", code, got)
		}
	}
	if got := across(errors.New(ErrNotHere.Error()), ErrNotHere.Error()); errors.Is(got, ErrNotHere) {
		t.Error("an error is known by its text")
	}
	if errno, bare := across(syscall.ENOSPC, "").(syscall.Errno); !bare || errno != syscall.ENOSPC { //nolint:errorlint // a refusal is not wrapped
		t.Errorf("a refusal arrives as %v", errno)
	}
}

func TestTeamNamesTellTheirVersion(t *testing.T) {
	for name, want := range map[string]int{NewTeamName(): Version, "cluster-V2AB": 1, "cluster-v31-AB": 31, "cluster-": 1, "v2": 0} {
		if got := VersionOf(name); got != want {
			t.Errorf("%q is of version %d, want %d", name, got, want)
		}
	}
}
