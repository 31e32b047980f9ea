package rules

// Compile is for the tests that import package linux, which imports this one.
var Compile = compile
