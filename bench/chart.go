package main

import (
	"bytes"
	"fmt"
	"html"
	"math"
)

// The chart's measures, in pixels.
const (
	chartWidth  = 760
	chartLeft   = 130 // where bars start
	chartUnit   = 92  // the length of a bar as fast as native code
	chartUnits  = 6   // longer bars are cut off
	barHeight   = 9
	rowHeight   = 3*barHeight + 9
	headHeight  = 78
	titleHeight = 44
	footHeight  = 26
)

var series = []struct{ peer, label, colour string }{
	{compiler, "bpfvm, sandboxed", "#1560bd"},
	{linuxJIT, "Linux's JIT", "#e69f00"},
	{wasm, "wazero", "#9aa3ad"},
}

type canvas struct{ bytes.Buffer }

func (c *canvas) rect(x, y, width, height float64, colour string) {
	fmt.Fprintf(c, `<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="%s"/>`+"\n", x, y, width, height, colour)
}

func (c *canvas) text(x, y float64, size int, attributes, text string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f" font-size="%d" %s>%s</text>`+"\n", x, y, size, attributes, html.EscapeString(text))
}

const bold, grey, rightAligned = `font-weight="bold" `, `fill="#57606a" `, `text-anchor="end" `

// chart draws each peer's time as a multiple of native code's.
func chart(groups []group, ns timings) []byte {
	height := headHeight + footHeight
	for _, g := range groups {
		height += titleHeight + rowHeight*(len(g.names)+1)
	}
	c := new(canvas)
	fmt.Fprintf(c, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" fill="#1f2328">`+"\n", chartWidth, height)
	c.rect(0, 0, chartWidth, float64(height), "#ffffff")
	c.text(16, 30, 17, bold, "Time as a multiple of native code's (shorter is faster)")
	for i, s := range series {
		x := float64(16 + 160*i)
		c.rect(x, 48, 12, 12, s.colour)
		c.text(x+18, 59, 13, "", s.label)
	}
	y := float64(headHeight)
	for _, g := range groups {
		c.text(16, y+26, 14, bold, g.title)
		y += titleHeight
		for unit := range chartUnits + 1 {
			x := float64(chartLeft + unit*chartUnit)
			c.rect(x, y-6, 1, float64(rowHeight*(len(g.names)+1)), "#dde1e6")
			c.text(x, y-11, 11, grey+`text-anchor="middle"`, fmt.Sprintf("%d×", unit))
		}
		c.bars(y, bold, "geometric mean", func(peer string) float64 { return g.mean(ns, peer, native) })
		for _, name := range g.names {
			y += rowHeight
			c.bars(y, "", name, func(peer string) float64 { return ns.of(name, peer) / ns.of(name, native) })
		}
		y += rowHeight
	}
	c.text(16, y+14, 11, grey, hardware())
	c.WriteString("</svg>\n")
	return c.Bytes()
}

// bars draws one row: a bar for each series.
func (c *canvas) bars(y float64, style, label string, value func(peer string) float64) {
	c.text(chartLeft-8, y+2*barHeight, 12, style+rightAligned, label)
	for _, s := range series {
		v := value(s.peer)
		length, text := min(v, chartUnits)*chartUnit, ratio(v)
		if math.IsNaN(v) {
			length, text = 0, "not run"
		}
		c.rect(chartLeft, y, length, barHeight-1, s.colour)
		if v > chartUnits {
			c.rect(chartLeft+length-12, y, 4, barHeight-1, "#ffffff") // a break in the bar
		}
		c.text(chartLeft+length+4, y+barHeight-1.5, 9, style+grey, text)
		y += barHeight
	}
}
