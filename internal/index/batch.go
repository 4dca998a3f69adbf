package index

// change sets a key or deletes it.
type change struct {
	key, value []byte
	deleted    bool
}

// entryOverhead is about what a key takes beyond its bytes, in Badger's memtable and in a B-tree.
const entryOverhead = 100

// chunkSize is how much a batch applies at once. With one largest value more, it fits a transaction of the smallest memtable.
const chunkSize = 256 << 10

// Batch collects changes. A crash keeps a prefix of them.
type Batch struct {
	store   Store
	release func()
	changes []change
	size    int
	err     error
}

// NewBatch starts a batch, which must be flushed.
func NewBatch(store Store) *Batch { return &Batch{store: store, release: store.pin()} }

// Set stores a value. It keeps both slices.
func (b *Batch) Set(key, value []byte) { b.add(change{key: key, value: value}) }

// Delete removes a key. It keeps the slice.
func (b *Batch) Delete(key []byte) { b.add(change{key: key, deleted: true}) }

func (b *Batch) add(c change) {
	b.changes = append(b.changes, c)
	if b.size += len(c.key) + len(c.value) + entryOverhead; b.size >= chunkSize {
		b.apply()
	}
}

func (b *Batch) apply() {
	if b.err == nil {
		b.err = b.store.apply(b.changes)
	}
	b.changes, b.size = b.changes[:0], 0
}

// Flush waits until readers see every change.
func (b *Batch) Flush() error {
	defer b.release()
	b.apply()
	return b.err
}
