// Stands for undici in the build. Its index also loads fetch, mocks and caches, which slows the start of every command.
// @ts-nocheck: undici has types only for its index.
const Dispatcher = require('undici/lib/dispatcher/dispatcher.js')

Object.assign(Dispatcher.prototype, require('undici/lib/api/index.js'))

exports.buildConnector = require('undici/lib/core/connect.js')
exports.Client = require('undici/lib/dispatcher/client.js')
exports.Pool = require('undici/lib/dispatcher/pool.js')
