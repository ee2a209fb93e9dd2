"""The state-space model of a catch at age: SAM, and the recommended form."""
