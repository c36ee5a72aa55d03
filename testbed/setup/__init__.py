"""From a configuration to objects: the task, channels, frames, plug-ins, and who sits where."""
