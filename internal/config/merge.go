package config

import "reflect"

// With returns s, overridden by every setting that was given in over.
func (s Serve) With(over Serve) Serve {
	from, to := reflect.ValueOf(over), reflect.ValueOf(&s).Elem()
	for i := range from.NumField() {
		if !from.Field(i).IsZero() {
			to.Field(i).Set(from.Field(i))
		}
	}
	return s
}
