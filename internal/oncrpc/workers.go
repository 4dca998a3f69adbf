package oncrpc

import "sync"

const maxIdleWorkers = 256

type job struct {
	transport interface{ serve(*Call) }
	call      *Call
}

// workerPool runs calls on goroutines that it keeps, so that their stacks need
// not grow afresh for each call. The budget bounds how many run at once.
type workerPool struct {
	mu     sync.Mutex // guards the fields below
	idle   []chan job // a stack: the last worker to rest has the warmest cache
	closed bool
}

func (p *workerPool) run(j job) {
	p.mu.Lock()
	top := len(p.idle) - 1
	if top < 0 {
		p.mu.Unlock()
		go p.work(j)
		return
	}
	inbox := p.idle[top]
	p.idle = p.idle[:top]
	p.mu.Unlock()
	inbox <- j
}

func (p *workerPool) work(j job) {
	inbox := make(chan job, 1)
	for ok := true; ok; j, ok = <-inbox {
		j.transport.serve(j.call)
		if !p.rest(inbox) {
			return
		}
	}
}

func (p *workerPool) rest(inbox chan job) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed || len(p.idle) == maxIdleWorkers {
		return false
	}
	p.idle = append(p.idle, inbox)
	return true
}

func (p *workerPool) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, inbox := range p.idle {
		close(inbox)
	}
	p.idle, p.closed = nil, true
}
