package health

import (
	"fmt"
	"time"

	"nfsquared/internal/safetext"
	"nfsquared/internal/sockets"
)

func init() {
	register("gateway-disk", Degraded, gatewayDisk)
	register("open-files", Degraded, openFiles)
}

func gatewayDisk(l *look) {
	const cure = "make room in its directory, or make that writable, and the gateway uses it again; `nfsq serve --data DIR` names another"
	if err := l.IndexTrouble(); err != nil {
		l.warn("index", "the gateway cannot keep its index on its own disk, so it takes more memory and reads the partitions more: "+safetext.Line(err.Error()), cure)
	}
	if l.opts.Data == nil {
		return
	}
	if err := l.opts.Data.Trouble(); err != nil {
		l.warn("files", "the gateway cannot write to its own disk, so its next start may need --partition and may make a new token: "+safetext.Line(err.Error()), cure)
	}
}

// shortageMemory outlasts the interval at which a monitor looks.
const shortageMemory = 5 * time.Minute

func openFiles(l *look) {
	if sockets.ShortWithin(shortageMemory) {
		l.warn("", fmt.Sprintf("the gateway has closed idle connections to let new ones in, because its limit on open files allows only %d", sockets.Share()),
			"start `nfsq serve` again after `ulimit -n 65536`, or with LimitNOFILE=65536 in its service")
	}
}
