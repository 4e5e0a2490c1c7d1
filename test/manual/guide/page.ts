/**
 * Reads the code blocks of a page of the guide.
 *
 * A `console` block is a transcript: a line that starts with "$ " is a command, and the lines below it are its output.
 * An `sh` block is a script whose output the page does not show. Every other block needs the marker "file" or "not run".
 *
 * A marker is an HTML comment on a line of its own, right above its block:
 *
 *   <!-- file: NAME -->       The block is saved under this name, in the present folder.
 *   <!-- not run: REASON -->  The test cannot run the block.
 *   <!-- on: MACHINE -->      This block, and the rest of the page, runs on that machine.
 *   <!-- before: EVENT -->    The test first does what the page tells in words, such as cutting a machine's power.
 *   <!-- fails -->            The last command must exit with an error. All other commands must succeed.
 *   <!-- repeat -->           Each command is repeated until its output is right, since the page tells the reader to wait.
 *   <!-- keeps running -->    The command runs on in a terminal of its own, after it has printed "Ready".
 */

const MARKERS_WITH_VALUE = ['file', 'not run', 'on', 'before']
const MARKERS_WITHOUT_VALUE = ['fails', 'repeat', 'keeps running']

const lineError = (index, message) => new Error(`line ${index + 1}: ${message}`)

function parseMarker(line, index) {
  const [, name, value] = /^<!-- ([a-z ]+)(?:: (.+))? -->$/.exec(line) ?? []
  const known = value ? MARKERS_WITH_VALUE : MARKERS_WITHOUT_VALUE
  if (!known.includes(name)) throw lineError(index, `${line} is not a marker.`)
  return { [name]: value ?? true }
}

/** `start` is the index in the page of the block's first line. Each command gets that of its output. */
function parseTranscript(lines, start) {
  const commands = []
  for (const [offset, line] of lines.entries()) {
    const index = start + offset
    const last = commands.at(-1)
    if (last?.text.endsWith('\\')) {
      last.text += `\n${line}`
      last.outputStart = index + 1
    } else if (line.startsWith('$ ')) {
      commands.push({ text: line.slice(2), line: index + 1, output: [], outputStart: index + 1 })
    } else if (last) {
      last.output.push(line)
    } else {
      throw lineError(index, 'A console block must start with a command.')
    }
  }
  return commands
}

function parseBlock(language, lines, start, markers) {
  const text = `${lines.join('\n')}\n`
  if (markers.file || markers['not run']) return { markers, text, commands: [] }
  if (language === 'console') return { markers, text, commands: parseTranscript(lines, start) }
  if (language === 'sh') return { markers, text, commands: [{ text, line: start + 1 }] }
  throw lineError(start - 1, 'The test cannot run this block. Make it "console" or "sh", or give it a marker.')
}

export function parsePage(markdown) {
  const lines = markdown.split('\n')
  const blocks = []
  let markers = {}
  for (let index = 0; index < lines.length; index++) {
    const line = lines[index]
    if (line.startsWith('<!--')) {
      Object.assign(markers, parseMarker(line, index))
    } else if (line.startsWith('```')) {
      const end = lines.indexOf('```', index + 1)
      if (end < 0) throw lineError(index, 'This block has no end.')
      blocks.push(parseBlock(line.slice(3), lines.slice(index + 1, end), index + 1, markers))
      markers = {}
      index = end
    } else if (/^[\s>]*(```|~~~)|^ {4}/.test(line)) {
      throw lineError(index, 'A code block must start with three backticks at the left margin.')
    } else if (Object.keys(markers).length > 0) {
      throw lineError(index - 1, 'A marker must stand right above its block.')
    }
  }
  return blocks
}
