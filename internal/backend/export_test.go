package backend

// SetPortmapperPort lets a test run a portmapper of its own.
func (c *Client) SetPortmapperPort(port uint16) { c.portmapperPort = port }
