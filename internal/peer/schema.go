package peer

import (
	"encoding"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"
)

// Version numbers the protocol between gateways: the methods, their keys and
// values, the error codes, forwarded calls, and what is kept in etcd. Gateways
// of different versions never share a pool. The first release spoke version 1,
// which named fields by their Go names and errors by their text.
//
// testdata/protocol-N.txt describes version N. Once that is released, any change to it needs a new number.
const Version = 2

// signature is what a method takes and returns.
type signature struct{ request, answer reflect.Type }

// methods holds all that Define has returned, by name.
var methods = map[string]signature{}

// describe lists all that travels, a line for each key and error code. No Go name is in it, so code can be
// renamed and moved without changing it. The error names each field whose key would follow its Go name.
func describe(methods map[string]signature) ([]string, error) {
	d := description{named: map[reflect.Type]string{}}
	for _, name := range slices.Sorted(maps.Keys(methods)) {
		d.add(name+" >", methods[name].request)
		d.add(name+" <", methods[name].answer)
	}
	for code := range codes {
		d.lines = append(d.lines, "error "+string(code))
	}
	slices.Sort(d.lines)
	return d.lines, errors.Join(d.faults...)
}

type description struct {
	lines  []string
	faults []error
	named  map[reflect.Type]string // where each struct on the present path was entered
}

func (d *description) add(path string, t reflect.Type) {
	leaf := func(kind string) { d.lines = append(d.lines, path+" "+kind) }
	switch kind := t.Kind(); {
	case kind == reflect.Pointer:
		d.add(path, t.Elem())
	case t == reflect.TypeFor[time.Time]():
		leaf("time")
	case reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.BinaryMarshaler]()):
		leaf("binary")
	case (kind == reflect.Slice || kind == reflect.Array) && t.Elem().Kind() == reflect.Uint8:
		leaf("bytes")
	case kind == reflect.Slice || kind == reflect.Array:
		d.add(path+"[]", t.Elem())
	case kind == reflect.Map && t.Key().Kind() != reflect.Struct:
		d.add(path+"["+t.Key().Kind().String()+"]", t.Elem())
	case kind == reflect.Struct && d.named[t] != "":
		leaf("as " + d.named[t])
	case kind == reflect.Struct:
		d.named[t] = path
		d.addFields(path, t, map[string]bool{})
		delete(d.named, t)
	case kind == reflect.Bool || kind == reflect.String || kind >= reflect.Int && kind <= reflect.Uint64 || kind == reflect.Float64:
		leaf(kind.String())
	default:
		d.faults = append(d.faults, fmt.Errorf("%s: %v cannot travel", path, t))
	}
}

func (d *description) addFields(path string, t reflect.Type, taken map[string]bool) {
	for field := range t.Fields() {
		tag, tagged := field.Tag.Lookup("cbor")
		if !tagged {
			tag = field.Tag.Get("json") // as the encoder does
		}
		switch key, _, _ := strings.Cut(tag, ","); {
		case tag == "-" || !field.IsExported() && !field.Anonymous:
		case key == "" && field.Anonymous && field.Type.Kind() == reflect.Struct:
			d.addFields(path, field.Type, taken)
		case key == "":
			d.faults = append(d.faults, fmt.Errorf("%v.%s travels between gateways, and needs a fixed key in a cbor tag", t, field.Name))
			d.add(path+"."+field.Name, field.Type)
		case taken[key]:
			d.faults = append(d.faults, fmt.Errorf("%v.%s has the key %q of another field", t, field.Name, key))
		default:
			taken[key] = true
			d.add(path+"."+key, field.Type)
		}
	}
}
