package layout

import (
	"cmp"
	"errors"
	"fmt"

	"nfsquared/internal/pool"
)

// Shape is what is asked of the layouts of files. What is zero is left to the next setting further out.
type Shape struct {
	Copies int       `cbor:"copies"`
	Stripe Stripe    `cbor:"stripe"` // a Width of 1 asks for no stripe
	On     []pool.ID `cbor:"on"`
}

// The limits of a shape.
const (
	MaxCopies = 8
	MaxWidth  = 64
	MinUnit   = 64 << 10
	MaxUnit   = 1 << 30
)

// Or returns s, with what it leaves open taken from other. Either may be nil.
func (s *Shape) Or(other *Shape) Shape {
	a, b := *cmp.Or(s, new(Shape)), *cmp.Or(other, new(Shape))
	if len(a.On) == 0 {
		a.On = b.On
	}
	return Shape{cmp.Or(a.Copies, b.Copies), cmp.Or(a.Stripe, b.Stripe), a.On}
}

// Check says why no file can have the shape on that many partitions.
func (s Shape) Check(partitions int) error {
	switch unit, width := s.Stripe.Unit, s.Stripe.Width; {
	case s.Copies < 0 || s.Copies > MaxCopies:
		return fmt.Errorf("a file has from 1 to %d copies", MaxCopies)
	case s.Copies > partitions:
		return fmt.Errorf("%d copies need as many partitions, and there are %d to choose from", s.Copies, partitions)
	case s.Stripe == Stripe{}:
	case unit < MinUnit || unit > MaxUnit || unit%4096 != 0:
		return errors.New("a stripe's size is a multiple of 4 KiB, from 64 KiB to 1 GiB")
	case width < 1 || width > MaxWidth:
		return fmt.Errorf("a stripe is from 1 to %d partitions wide", MaxWidth)
	case width > partitions:
		return fmt.Errorf("a stripe of width %d needs as many partitions, and there are %d to choose from", width, partitions)
	}
	return nil
}

// Pieces returns the pieces of a file of this shape, copy by copy, with no partitions yet.
func (s Shape) Pieces() Layout {
	if s.Stripe.Width == 1 {
		s.Stripe = Stripe{}
	}
	columns := s.Stripe.Columns()
	l := make(Layout, max(s.Copies, 1)*columns)
	for i := range l {
		l[i] = Piece{Stripe: s.Stripe, Column: i % columns}
	}
	return l
}
