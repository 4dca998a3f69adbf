package main

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"nfsquared/internal/admin"
	"nfsquared/internal/config"
	"nfsquared/internal/layout"
	"nfsquared/internal/mover"
)

func layoutCommand() *cobra.Command {
	var req mover.LayoutRequest
	cmd := withJob(&cobra.Command{
		Use: "layout PATH", Short: "Show or set the copies and stripe of a file or directory",
		Long: "Show or set the copies and stripe of a file, or what a directory hands to new files.\n" +
			"The copies of /pool are the pool's own: its metadata is mirrored as often.",
		Example: "  nfsq layout /pool --copies 2 -r\n  nfsq layout /pool/scratch --stripe 1M,4\n  nfsq layout /pool/big.db --add p3 --range 0-1G",
		Args:    arguments(1, 1),
	}, func(s *session) error {
		req.Path = s.path(0)
		if req.Copies == nil && req.Stripe == nil && req.On == nil && req.Range == nil && len(req.Add)+len(req.Drop) == 0 && !req.Recursive {
			return ask(s, admin.GetLayout, admin.PathArgs{Path: req.Path}, s.layout)
		}
		if _, err := runJob(s, admin.SetLayout, req, s.summary("Converted")); err != nil || s.json || s.detach {
			return err
		}
		return ask(s, admin.GetLayout, admin.PathArgs{Path: req.Path}, s.layout)
	})
	flags := cmd.Flags()
	flags.Func("copies", "keep `N` copies", func(text string) error {
		n, err := strconv.Atoi(text)
		if req.Copies = &n; err != nil {
			return errors.New("it takes a number")
		}
		return nil
	})
	flags.Func("stripe", "deal the bytes out as `SIZE,WIDTH`, or \"none\"", func(text string) (err error) {
		req.Stripe, err = parseStripe(text)
		return err
	})
	flags.Func("on", "use only the partitions `NAME,...`; \"\" is any", func(text string) error {
		req.On = new(append([]string{}, strings.FieldsFunc(text, func(r rune) bool { return r == ',' })...))
		return nil
	})
	flags.StringSliceVar(&req.Add, "add", nil, "put one more copy on the partition `NAME`")
	flags.StringSliceVar(&req.Drop, "drop", nil, "drop the copy on the partition `NAME`")
	flags.Func("range", "only the bytes `FROM-TO`, TO not included; FROM- goes to the end", func(text string) (err error) {
		req.Range, err = parseRange(text)
		return err
	})
	flags.BoolVarP(&req.Recursive, "recursive", "r", false, "convert all that is in the directory too")
	return throttled(&req.Rate, cmd)
}

func parseStripe(text string) (*mover.Stripe, error) {
	if text == "none" {
		return &mover.Stripe{Size: 1 << 20, Width: 1}, nil
	}
	sizeText, widthText, _ := strings.Cut(text, ",")
	width, err := strconv.Atoi(strings.TrimSpace(widthText))
	if err != nil {
		return nil, errors.New("a stripe looks like 1M,4")
	}
	unit, err := config.ParseSize(sizeText)
	return &mover.Stripe{Size: uint64(unit), Width: width}, err
}

func parseRange(text string) (*layout.Range, error) {
	fromText, toText, ok := strings.Cut(text, "-")
	if !ok {
		return nil, errors.New("a range looks like 0-1G")
	}
	from, err := config.ParseSize(fromText)
	to := config.Size(layout.End)
	if err == nil && toText != "" {
		to, err = config.ParseSize(toText)
	}
	return &layout.Range{From: uint64(from), To: uint64(to)}, err
}

func (o *output) layout(l admin.Layout) {
	stripe := "none"
	if l.Stripe != nil {
		stripe = fmt.Sprintf("%s over %d partitions", size(l.Stripe.Size), l.Stripe.Width)
	}
	rows := [][]string{{"path", string(l.Path)}, {"copies", strconv.Itoa(l.Copies)}, {"stripe", stripe}}
	if len(l.On) > 0 {
		rows = append(rows, []string{"on", strings.Join(l.On, ", ")})
	}
	if o.table(rows); len(l.Pieces) == 0 {
		return
	}
	rows = [][]string{{}, {"PARTITION", "STATE", "HOLDS", "FILE"}}
	for _, p := range l.Pieces {
		var holds []string
		for _, r := range p.Ranges {
			if holds = append(holds, size(r.From)+"-"); r.To != layout.End {
				holds[len(holds)-1] += size(r.To)
			}
		}
		if l.Stripe != nil {
			holds = append(holds, fmt.Sprintf("column %d", p.Column))
		} else if holds == nil {
			holds = []string{"all"}
		}
		rows = append(rows, []string{p.Partition, p.State, strings.Join(holds, ", "), string(p.Path)})
	}
	o.table(rows)
}
