package health

import (
	"fmt"
	"maps"
	"slices"
)

func init() { register("not-joined", Degraded, latecomers) }

func latecomers(l *look) {
	late := l.Pool.Latecomers()
	for _, url := range slices.Sorted(maps.Keys(late)) {
		l.warn(url, fmt.Sprintf("the gateway was started with a partition that is not in the pool: %v", late[url]),
			"it joins when its server answers; if the address is wrong or old, start `nfsq serve` without it")
	}
}
