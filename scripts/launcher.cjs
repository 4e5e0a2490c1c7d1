#!/usr/bin/env node
// Each program in dist is a copy of this file. It runs its namesake in dist/code, from bytecode where the build has
// made some for this Node.js. Node.js 20 has no such cache of its own.
const { existsSync, readFileSync } = require('node:fs')
const { basename, join } = require('node:path')
const { Script } = require('node:vm')

const CODE = join(__dirname, 'code')
const BYTECODE = join(__dirname, `bytecode-${process.version}-${process.arch}`)

/** @type {Map<string, { script: Script, exports: unknown }>} */
const loaded = new Map()

/** @param {string} name */
function compile(name) {
  const [filename, bytecode] = [join(CODE, name), join(BYTECODE, name)]
  const cachedData = existsSync(bytecode) ? readFileSync(bytecode) : undefined
  return new Script(readFileSync(filename, 'utf8'), { filename, cachedData })
}

/** @param {string} specifier */
function load(specifier) {
  if (!specifier.startsWith('./')) return require(specifier)
  const name = basename(specifier)
  const known = loaded.get(name)
  if (known) return known.exports
  const chunk = { script: compile(name), exports: {} }
  chunk.script.runInThisContext()(chunk, load, __dirname)
  loaded.set(name, chunk)
  return chunk.exports
}

module.exports = { CODE, BYTECODE, loaded, compile, load }
if (require.main === module) load(`./${basename(__filename)}`)
