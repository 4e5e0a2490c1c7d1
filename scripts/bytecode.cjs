// Writes the bytecode of a build. V8 takes only what it made under the same flags, so this has a process of its own.
const { mkdirSync, readdirSync, writeFileSync } = require('node:fs')
const { join, resolve } = require('node:path')
const { setFlagsFromString } = require('node:v8')

const [folder = '', ...programs] = process.argv.slice(2)
/** @type {typeof import('./launcher.cjs')} */
const { CODE, BYTECODE, loaded, compile, load } = require(resolve(folder, programs[0] ?? ''))

/** @param {string} name */
function compileWhole(name) {
  setFlagsFromString('--no-lazy')
  const script = compile(name)
  setFlagsFromString('--lazy')
  return script
}

// Of a chunk, only what runs while it loads is compiled. The rest would fill the memory of every service.
const chunks = readdirSync(CODE).filter((name) => !programs.includes(name))
for (const name of chunks) load(`./${name}`)
mkdirSync(BYTECODE)
for (const name of programs) writeFileSync(join(BYTECODE, name), compileWhole(name).createCachedData())
for (const [name, { script }] of loaded) writeFileSync(join(BYTECODE, name), script.createCachedData())
