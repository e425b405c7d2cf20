// Package resident keeps the program's own file from staying resident in a node.
// Starting maps some 55 MB of it, of which an idle node runs a small part.
package resident
