package lab

import "net"

// Reboot cuts the guest's power, and boots it again at the same address. Its running scripts never end.
func (g *Guest) Reboot() {
	g.t.Helper()
	g.machine.Kill()
	g.control.Close()
	listener, err := net.Listen("tcp", g.control.LocalAddr().String())
	Must(g.t, err)
	defer listener.Close()
	g.boot(listener)
}

// boot starts the machine, and waits until it connects for its scripts.
func (g *Guest) boot(listener net.Listener) {
	g.t.Helper()
	connected := make(chan net.Conn, 1)
	go func() {
		if conn, err := listener.Accept(); err == nil {
			connected <- conn
		}
	}()
	g.machine.start(func() bool { return len(connected) > 0 })
	g.control = <-connected
}
