package remote

// Trouble says why the last attempt on the source's server failed, or is nil. It never waits.
func (s *Source) Trouble() error {
	e, isExport := s.carrier.(*export)
	if !isExport {
		return nil
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if server := e.servers[e.addr]; server != nil && server.trouble != nil {
		return e.down(server.trouble)
	}
	return nil
}
