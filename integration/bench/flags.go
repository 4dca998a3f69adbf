package main

import (
	"errors"
	"flag"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

func names[T fmt.Stringer](all []T) (list []string) {
	for _, one := range all {
		list = append(list, one.String())
	}
	return list
}

// choose defines a flag that picks some of all by name. They keep their order.
func choose[T fmt.Stringer](flags *flag.FlagSet, name, byDefault string, all []T, chosen *[]T) {
	known := strings.Join(names(all), ",")
	flags.Func(name, fmt.Sprintf("a `LIST` out of %s (default: %s)", known, byDefault), func(text string) error {
		wanted := strings.Split(text, ",")
		for _, one := range wanted {
			if !slices.Contains(names(all), one) {
				return fmt.Errorf("%q is not one of %s", one, known)
			}
		}
		*chosen = slices.DeleteFunc(slices.Clone(all), func(one T) bool { return !slices.Contains(wanted, one.String()) })
		return nil
	})
}

// positive defines a flag for a number above zero, whose default is in value.
func positive[T int | float64](flags *flag.FlagSet, value *T, name, usage string) {
	flags.Func(name, fmt.Sprintf("%s (default %v)", usage, *value), func(text string) error {
		n, err := strconv.ParseFloat(text, 64)
		switch *value = T(n); {
		case err != nil || !(n > 0) || n > math.MaxInt32:
			return errors.New("it takes a number above 0")
		case float64(*value) != n:
			return errors.New("it takes a whole number")
		}
		return nil
	})
}

func given(flags *flag.FlagSet, name string) (found bool) {
	flags.Visit(func(f *flag.Flag) { found = found || f.Name == name })
	return found
}
