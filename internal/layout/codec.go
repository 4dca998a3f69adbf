package layout

import (
	"math"

	"nfsquared/internal/pool"
	"nfsquared/internal/stored"
)

// Encode appends the piece's fields.
func (p Piece) Encode(f *stored.Fields) {
	f.Uint(1, uint64(p.Partition))
	f.Uint(2, uint64(p.Serial))
	f.String(3, p.Path)
	f.Bool(4, p.Made)
	f.Uint(5, p.Bytes)
	f.Uint(6, uint64(p.State))
	for _, r := range p.Ranges {
		start := f.Begin(7)
		f.Uint(1, r.From)
		f.Uint(2, r.To)
		f.End(start)
	}
	f.Uint(8, p.Stripe.Unit)
	f.Uint(9, uint64(p.Stripe.Width))
	f.Uint(10, uint64(p.Column))
	f.Bool(11, p.Extra)
}

// DecodePiece is the inverse of Piece.Encode.
func DecodePiece(b []byte) (p Piece, err error) {
	s := stored.Scan(b)
	for s.Next() {
		switch s.Tag {
		case 1:
			p.Partition = pool.ID(s.UpTo(math.MaxUint16))
		case 2:
			p.Serial = s.Uint32()
		case 3:
			p.Path = s.Text()
		case 4:
			p.Made = s.Bool()
		case 5:
			p.Bytes = s.Uint()
		case 6:
			p.State = State(s.UpTo(uint64(Filling)))
		case 7:
			r, err := decodeRange(s.Bytes())
			p.Ranges = append(p.Ranges, r)
			s.Check(err)
		case 8:
			p.Stripe.Unit = s.Uint()
		case 9:
			p.Stripe.Width = int(s.UpTo(MaxWidth))
		case 10:
			p.Column = int(s.UpTo(MaxWidth))
		case 11:
			p.Extra = s.Bool()
		default:
			s.Unknown()
		}
	}
	if !p.Ranges.Valid() || p.Column >= p.Stripe.Columns() || (Shape{Stripe: p.Stripe}).Check(MaxWidth) != nil {
		s.Check(stored.Damaged("invalid piece"))
	}
	return p, s.Err()
}

func decodeRange(b []byte) (r Range, err error) {
	s := stored.Scan(b)
	for s.Next() {
		switch s.Tag {
		case 1:
			r.From = s.Uint()
		case 2:
			r.To = s.Uint()
		default:
			s.Unknown()
		}
	}
	return r, s.Err()
}

// Encode appends the shape's fields.
func (s *Shape) Encode(f *stored.Fields) {
	f.Uint(1, uint64(s.Copies))
	f.Uint(2, s.Stripe.Unit)
	f.Uint(3, uint64(s.Stripe.Width))
	for _, id := range s.On {
		f.Uint(4, uint64(id))
	}
}

// DecodeShape is the inverse of Shape.Encode.
func DecodeShape(b []byte) (*Shape, error) {
	shape, s := new(Shape), stored.Scan(b)
	for s.Next() {
		switch s.Tag {
		case 1:
			shape.Copies = int(s.UpTo(MaxCopies))
		case 2:
			shape.Stripe.Unit = s.Uint()
		case 3:
			shape.Stripe.Width = int(s.UpTo(MaxWidth))
		case 4:
			shape.On = append(shape.On, pool.ID(s.UpTo(math.MaxUint16)))
			if shape.On[len(shape.On)-1] == 0 {
				s.Check(stored.Damaged("a shape names partition 0"))
			}
		default:
			s.Unknown()
		}
	}
	if err := shape.Check(MaxWidth); err != nil {
		s.Check(stored.Damaged("invalid shape: %v", err))
	}
	return shape, s.Err()
}
