"""Search the on and off levels of pumps directly, where a guarded timetable cannot be made to hold."""
