package pool

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"

	"nfsquared/internal/stored"
)

// All that a pool writes on a partition lies under Dir.
const (
	Dir = "nfsq"

	labelName   = "label"
	catalogsDir = "catalogs"
)

// label says whose partition this is. It is stored as JSON in twins.
type label struct {
	Format stored.Format `json:"format"`
	Member ID            `json:"member"`
	Key    string        `json:"key"`
	// Forming marks a partition that has not been used yet. Unless the pool
	// lists it, joining was cut short and the partition is as good as blank.
	Forming bool    `json:"forming,omitempty"`
	Config  *Config `json:"config"`
}

var errBlank = errors.New("it has no label: it was wiped, or its disk is not mounted")

var errTooOld = errors.New("install a newer nfsq")

// readLabel returns errBlank for a partition that no pool has written to.
func readLabel(ctx context.Context, files stored.Files) (*label, error) {
	payload, err := stored.ReadTwins(ctx, files, labelName)
	if errors.Is(err, fs.ErrNotExist) {
		if _, err = files.Names(ctx, catalogsDir); errors.Is(err, fs.ErrNotExist) {
			return nil, errBlank
		} else if err == nil {
			err = stored.Damaged("it holds a pool's files but no label; restore %s from a backup", files.Describe(labelName+".a"))
		}
	}
	if err != nil {
		return nil, err
	}
	return decodeLabel(payload)
}

func decodeLabel(payload []byte) (*label, error) {
	var version struct{ Format stored.Format }
	if json.Unmarshal(payload, &version) == nil && version.Format > stored.NewestFormat {
		return nil, fmt.Errorf("its pool has format %d, and this nfsq reads formats up to %d; %w", version.Format, stored.NewestFormat, errTooOld)
	}
	l := new(label)
	decoder := json.NewDecoder(bytes.NewReader(payload))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(l); err != nil {
		return nil, stored.Damaged("its label cannot be read: %v", err)
	}
	if l.Config == nil || l.Format != l.Config.Format() || !l.Config.valid() || !l.isMemberOf(l.Config) {
		return nil, stored.Damaged("its label contradicts itself")
	}
	return l, nil
}

func (l *label) isMemberOf(c *Config) bool {
	m := c.Member(l.Member)
	return l.Config.Pool == c.Pool && m != nil && m.Key == l.Key
}

func writeLabel(ctx context.Context, files stored.Files, c *Config, member ID, forming bool) error {
	payload, err := json.Marshal(label{c.Format(), member, c.Member(member).Key, forming, c})
	if err != nil {
		return err
	}
	return stored.WriteTwins(ctx, files, labelName, payload)
}
