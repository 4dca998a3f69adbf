package cluster

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"

	etcd "go.etcd.io/etcd/client/v3"

	"nfsquared/internal/peer"
)

// refuseOtherVersions fails if etcd knows gateways of the pool, but none of this version. The partitions' leases
// have mostly refused this gateway by then; they cannot while the others are cut off from the partitions.
func (n *Node) refuseOtherVersions(ctx context.Context, pool string) error {
	res, err := n.etcd.Get(ctx, allKeys, etcd.WithPrefix())
	if err != nil {
		return n.explain(err)
	}
	var refusal error
	for _, kv := range res.Kvs {
		before, _, isGateway := strings.Cut(string(kv.Key), "/"+pool+"/"+gatewaysKey)
		if !isGateway {
			continue
		}
		version := peer.ParseVersion(strings.TrimPrefix(before, allKeys))
		if version == peer.Version {
			return nil
		}
		var other Member
		_ = json.Unmarshal(kv.Value, &other) // its host is only for people to read
		refusal = fmt.Errorf("another gateway is serving this pool, on host %q; %s", other.Host, peer.Mismatch(version))
	}
	return refusal
}
