package pool

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"nfsquared/internal/stored"
	"nfsquared/xref"
)

// ID names a member.
type ID = stored.PartitionID

// RootCatalog holds the pool's root directory.
const RootCatalog xref.CatalogID = 1

// Config describes a pool. Every partition's label holds a copy. A Config that was handed out is never changed.
type Config struct {
	Pool    string   `json:"pool"`
	Version uint64   `json:"version"`
	Secret  []byte   `json:"secret"` // signs file handles
	Members []Member `json:"members"`
	// Catalogs says where each catalog lies. A member starts with the one of its own number.
	Catalogs map[xref.CatalogID]Place `json:"catalogs"`
	// Copies is how many mirrors a catalog should have, and the default for files. 0 means 1.
	Copies int `json:"copies,omitempty"`
	// Quorum says that most members must hold this config before it is acted on.
	Quorum bool `json:"quorum,omitempty"`
	// RaisedTo is the pool's format. It is 0 in format 1, whose labels cannot have this key.
	RaisedTo stored.Format `json:"format,omitempty"`
	// Settings belong to the layers above, by name.
	Settings map[string]json.RawMessage `json:"settings,omitempty"`
}

// Place is where a catalog lies.
type Place struct {
	Home    ID   `json:"home"`              // the member whose directories it takes
	On      []ID `json:"on"`                // its current mirrors; never none
	Joining ID   `json:"joining,omitempty"` // a mirror that is being made
}

func (p Place) without(id ID) Place {
	if p.On = slices.DeleteFunc(slices.Clone(p.On), func(on ID) bool { return on == id }); p.Joining == id {
		p.Joining = 0
	}
	return p
}

func (p Place) equal(other Place) bool {
	return p.Joining == other.Joining && slices.Equal(p.On, other.On)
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
	Lost     bool              `json:"lost,omitempty"` // retired with files on it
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

// Format returns the version of what the pool stores.
func (c *Config) Format() stored.Format { return max(c.RaisedTo, stored.Format1) }

// Allows reports whether the pool may store what a format has brought.
func (c *Config) Allows(format stored.Format) bool { return c.Format() >= format }

// Member returns the member with an id, or nil.
func (c *Config) Member(id ID) *Member {
	if id == 0 || int(id) > len(c.Members) {
		return nil
	}
	return &c.Members[id-1]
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

// HostOf returns the first member that holds a catalog, or 0.
func (c *Config) HostOf(catalog xref.CatalogID) ID {
	if on := c.Catalogs[catalog].On; len(on) > 0 {
		return on[0]
	}
	return 0
}

// CatalogsOn returns the catalogs that have a mirror on a member, or are getting one, in order.
func (c *Config) CatalogsOn(member ID) (held []xref.CatalogID) {
	for id, place := range c.Catalogs {
		if slices.Contains(place.On, member) || place.Joining == member {
			held = append(held, id)
		}
	}
	slices.Sort(held)
	return held
}

// CatalogOn returns the catalog in which a member takes new directories, or 0.
func (c *Config) CatalogOn(member ID) xref.CatalogID {
	for id, place := range c.Catalogs {
		if place.Home == member && slices.Contains(place.On, member) {
			return id
		}
	}
	return 0
}

// WrittenOff reports whether a catalog was lost with its only partition.
func (c *Config) WrittenOff(catalog xref.CatalogID) bool {
	_, exists := c.Catalogs[catalog]
	return !exists && catalog >= RootCatalog && int(catalog) <= len(c.Members)
}

// NamesOf returns the names of members, for people.
func (c *Config) NamesOf(ids []ID) string {
	names := make([]string, len(ids))
	for i, id := range ids {
		names[i] = c.Member(id).Name
	}
	return strings.Join(names, ",")
}

// valid reports whether the config refers only to what it has.
func (c *Config) valid() bool {
	for i, m := range c.Members {
		if m.ID != ID(i+1) {
			return false
		}
	}
	for _, place := range c.Catalogs {
		if len(place.On) == 0 || slices.ContainsFunc(place.On, func(id ID) bool { return c.Member(id) == nil }) {
			return false
		}
	}
	return len(c.keepers()) > 0
}
