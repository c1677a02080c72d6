package upkeep

func (s *Server) IsFull() bool { return s.isFull() }
