package nfs3

import (
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"

	"nfsquared/internal/xdr"
)

type message interface {
	xdr.Encodable
	xdr.Decodable
}

func encode(m xdr.Encodable) []byte {
	var e xdr.Encoder
	m.Encode(&e)
	return e.Buf
}

// blank returns a zero message of m's type.
func blank(m message) message {
	return reflect.New(reflect.TypeOf(m).Elem()).Interface().(message)
}

// generate returns a random message of m's type.
func generate(rng *rand.Rand, m message) message {
	m = blank(m)
	fill(rng, reflect.ValueOf(m).Elem())
	return m
}

var enumValues = map[reflect.Type][]Status{
	reflect.TypeFor[Status]():      slices.Sorted(maps.Keys(statusText)),
	reflect.TypeFor[MountStatus](): {1, 2, 5, 13, 20, 22, 63, 10004, 10006},
	reflect.TypeFor[FileType]():    {1, 2, 3, 4, 5, 6, 7},
	reflect.TypeFor[Stability]():   {0, 1, 2},
	reflect.TypeFor[TimeHow]():     {0, 1, 2},
	reflect.TypeFor[CreateMode]():  {0, 1, 2},
}

func fill(rng *rand.Rand, v reflect.Value) {
	switch v.Kind() {
	case reflect.Bool:
		v.SetBool(rng.IntN(2) == 0)
	case reflect.String:
		text := make([]byte, rng.IntN(20))
		for i := range text {
			text[i] = byte(' ' + rng.IntN(95)) // go-xdr takes only ASCII
		}
		v.SetString(string(text))
	case reflect.Slice, reflect.Array:
		if v.Kind() == reflect.Slice {
			n := rng.IntN(4)
			if v.Type().Elem().Kind() == reflect.Uint8 {
				n = rng.IntN(MaxHandle + 1)
			}
			v.Set(reflect.MakeSlice(v.Type(), n, n))
		}
		for i := range v.Len() {
			fill(rng, v.Index(i))
		}
	case reflect.Struct:
		for i := range v.NumField() {
			name := v.Type().Field(i).Name
			if name == "Status" && rng.IntN(2) == 0 {
				continue
			}
			if isSent(v, name) {
				fill(rng, v.Field(i))
			}
		}
	default:
		if values, ok := enumValues[v.Type()]; ok {
			v.SetUint(uint64(values[rng.IntN(len(values))]))
		} else {
			v.SetUint(rng.Uint64())
		}
	}
}

// isSent reports whether the fields filled in so far select the named one.
func isSent(v reflect.Value, name string) bool {
	switch m := v.Interface().(type) {
	case SetTime:
		return name != "Time" || m.How == SetToClientTime
	case CreateArgs:
		return name != "Attr" && name != "Verifier" || (name == "Verifier") == (m.Mode == Exclusive)
	case MknodArgs:
		device := m.Type == TypeBlk || m.Type == TypeChr
		pipe := m.Type == TypeSock || m.Type == TypeFifo
		return device || name == "Where" || name == "Type" || name == "Attr" && pipe
	case GetattrRes:
		return name == "Status" || m.Status == OK
	case LookupRes:
		return name != "Attr" && name != "Handle" || m.Status == OK
	case CreateRes:
		return name != "Attr" && name != "Handle" || m.Status == OK
	}
	if name == "Value" {
		return v.FieldByName("Set").Bool()
	}
	if status := v.FieldByName("Status"); status.IsValid() && !status.IsZero() {
		return slices.Contains([]string{"Attr", "DirAttr", "Wcc", "DirWcc", "FromWcc", "ToWcc"}, name)
	}
	return true
}
