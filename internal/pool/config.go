package pool

import (
	"encoding/json"
	"fmt"
	"slices"

	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// ID names a member.
type ID = stored.PartitionID

// RootCatalog holds the pool's root directory.
const RootCatalog xref.CatalogID = 1

// Config describes a pool. Every partition's label holds a copy; that on the
// root catalog's partition is written first and is the authority.
// A Config that was handed out is never changed.
type Config struct {
	Pool    string   `json:"pool"`
	Version uint64   `json:"version"`
	Secret  []byte   `json:"secret"` // signs file handles
	Members []Member `json:"members"`
	// Catalogs says where each catalog lies. A member starts with the one of its own number.
	Catalogs map[xref.CatalogID]ID `json:"catalogs"`
	// Settings belong to the layers above, by name.
	Settings map[string]json.RawMessage `json:"settings,omitempty"`
}

// Member is a partition as the pool remembers it.
type Member struct {
	ID       ID                `json:"id"`
	Key      string            `json:"key"` // random; the partition's label repeats it
	Name     string            `json:"name"`
	URL      string            `json:"url"`
	Labels   map[string]string `json:"labels,omitempty"`
	Capacity uint64            `json:"capacity,omitempty"` // 0 means what the server says
	Role     Role              `json:"role,omitempty"`
}

// Role says what a member is used for.
type Role string

// The roles, in the order a member goes through them.
const (
	Active   Role = ""
	Closed   Role = "closed"   // keeps what it has and takes nothing new
	Draining Role = "draining" // being emptied
	Retired  Role = "retired"  // holds nothing; only its id stays taken
)

// Member returns the member with an id, or nil.
func (c *Config) Member(id ID) *Member {
	return c.find(func(m Member) bool { return m.ID == id })
}

func (c *Config) find(match func(Member) bool) *Member {
	if i := slices.IndexFunc(c.Members, match); i >= 0 {
		return &c.Members[i]
	}
	return nil
}

// Setting decodes the named setting into v, which it leaves alone if there is none.
func (c *Config) Setting(name string, v any) error {
	raw, ok := c.Settings[name]
	if !ok {
		return nil
	}
	if err := json.Unmarshal(raw, v); err != nil {
		return fmt.Errorf("the pool's %s setting: %w", name, err)
	}
	return nil
}

// SetSetting stores v as the named setting.
func (c *Config) SetSetting(name string, v any) error {
	raw, err := json.Marshal(v)
	if err != nil {
		return err
	}
	if c.Settings == nil {
		c.Settings = map[string]json.RawMessage{}
	}
	c.Settings[name] = raw
	return nil
}

func (c *Config) clone() (*Config, error) {
	raw, err := json.Marshal(c)
	if err != nil {
		return nil, err
	}
	copied := new(Config)
	return copied, json.Unmarshal(raw, copied)
}

// HostOf returns the member that holds a catalog, or 0.
func (c *Config) HostOf(catalog xref.CatalogID) ID { return c.Catalogs[catalog] }
