//! Reads a crate's modules: what each defines, imports and mentions. Code under `#[cfg(test)]` is left out.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use proc_macro2::{Spacing, TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, Expr, ExprLit, Item, ItemMod, Lit, Meta, UseTree, Visibility};

/// A path such as `crate::config::Config`.
pub type Segments = Vec<String>;

/// Modules refer to each other by their place in the crate's list, where the root is first.
#[derive(Default)]
pub struct Module {
    pub file: PathBuf,
    pub parent: Option<usize>,
    pub children: BTreeMap<String, usize>,
    pub items: BTreeSet<String>,
    /// By the name that each import gives. Those inside functions count as the module's.
    pub imports: BTreeMap<String, Vec<Segments>>,
    pub globs: Vec<Segments>,
    /// The paths in its code and in its private imports. A re-export alone uses nothing.
    pub mentions: BTreeSet<Segments>,
}

pub fn read(root: &Path) -> Vec<Module> {
    let mut modules = vec![Module { file: root.into(), ..Module::default() }];
    Reader { modules: &mut modules, current: 0, folder: root.parent().unwrap().into() }.read_items(&parse(root));
    modules
}

fn parse(file: &Path) -> Vec<Item> {
    let text = std::fs::read_to_string(file).unwrap_or_else(|error| panic!("{}: {error}", file.display()));
    syn::parse_file(&text).unwrap_or_else(|error| panic!("{}: {error}", file.display())).items
}

struct Reader<'a> {
    modules: &'a mut Vec<Module>,
    current: usize,
    /// Where the files of its child modules are.
    folder: PathBuf,
}

impl Reader<'_> {
    fn module(&mut self) -> &mut Module {
        &mut self.modules[self.current]
    }

    fn read_items(&mut self, items: &[Item]) {
        for item in items {
            let (attributes, name) = head(item);
            if !is_for_tests(attributes) {
                self.module().items.extend(name.map(ToString::to_string));
                self.visit_item(item);
            }
        }
    }

    fn import(&mut self, mut path: Segments, tree: &UseTree, is_reexport: bool) {
        let (last, alias) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.import(path, &step.tree, is_reexport);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.import(path.clone(), tree, is_reexport));
            }
            UseTree::Glob(_) => {
                self.module().mentions.extend((!is_reexport).then(|| path.clone()));
                return self.module().globs.push(path);
            }
            UseTree::Name(name) => (&name.ident, None),
            UseTree::Rename(rename) => (&rename.ident, Some(rename.rename.to_string())),
        };
        path.extend((last != "self").then(|| last.to_string()));
        self.module().mentions.extend((!is_reexport).then(|| path.clone()));
        let name = alias.unwrap_or_else(|| path.last().unwrap().clone());
        self.module().imports.entry(name).or_default().push(path);
    }
}

impl Visit<'_> for Reader<'_> {
    fn visit_item_mod(&mut self, declared: &ItemMod) {
        let (name, child) = (declared.ident.to_string(), self.modules.len());
        let (own_file, mut folder) = (self.module().file.clone(), self.folder.join(&name));
        let file = match (&declared.content, path_attribute(&declared.attrs)) {
            (Some(_), _) => own_file,
            (None, Some(path)) => {
                let file = own_file.with_file_name(path);
                folder = file.parent().unwrap().into();
                file
            }
            (None, None) if folder.join("mod.rs").exists() => folder.join("mod.rs"),
            (None, None) => folder.with_extension("rs"),
        };
        let items = declared.content.as_ref().map_or_else(|| parse(&file), |(_, items)| items.clone());
        self.module().children.insert(name, child);
        self.modules.push(Module { file, parent: Some(self.current), ..Module::default() });
        Reader { modules: self.modules, current: child, folder }.read_items(&items);
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        if item.leading_colon.is_none() {
            self.import(Vec::new(), &item.tree, !matches!(item.vis, Visibility::Inherited));
        }
    }

    fn visit_impl_item_fn(&mut self, method: &syn::ImplItemFn) {
        if !is_for_tests(&method.attrs) {
            visit::visit_impl_item_fn(self, method);
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.leading_colon.is_none() {
            self.module().mentions.insert(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        }
        visit::visit_path(self, path);
    }

    /// The arguments of a macro or an attribute have no fixed syntax, so each run of `a::b` counts as a path.
    fn visit_token_stream(&mut self, tokens: &TokenStream) {
        let tokens: Vec<_> = tokens.clone().into_iter().collect();
        let mut paths: Vec<Segments> = Vec::new();
        for (place, token) in tokens.iter().enumerate() {
            match (&tokens[..place], token) {
                (_, TokenTree::Group(group)) => self.visit_token_stream(&group.stream()),
                (
                    [.., TokenTree::Ident(_), TokenTree::Punct(first), TokenTree::Punct(second)],
                    TokenTree::Ident(name),
                ) if (first.as_char(), first.spacing(), second.as_char()) == (':', Spacing::Joint, ':') => {
                    paths.last_mut().unwrap().push(name.to_string());
                }
                // A field or a method is no path.
                ([.., TokenTree::Ident(_) | TokenTree::Group(_), TokenTree::Punct(dot)], TokenTree::Ident(_))
                    if dot.as_char() == '.' =>
                {
                    paths.push(vec![".".into()]);
                }
                (_, TokenTree::Ident(name)) => paths.push(vec![name.to_string()]),
                _ => {}
            }
        }
        self.module().mentions.extend(paths);
    }
}

/// An item's attributes, and the name that it defines. A module's name is kept with the children instead.
fn head(item: &Item) -> (&[Attribute], Option<&syn::Ident>) {
    match item {
        Item::Const(item) => (&item.attrs, Some(&item.ident)),
        Item::Enum(item) => (&item.attrs, Some(&item.ident)),
        Item::Fn(item) => (&item.attrs, Some(&item.sig.ident)),
        Item::Macro(item) => (&item.attrs, item.ident.as_ref()),
        Item::Static(item) => (&item.attrs, Some(&item.ident)),
        Item::Struct(item) => (&item.attrs, Some(&item.ident)),
        Item::Trait(item) => (&item.attrs, Some(&item.ident)),
        Item::Type(item) => (&item.attrs, Some(&item.ident)),
        Item::Union(item) => (&item.attrs, Some(&item.ident)),
        Item::Impl(item) => (&item.attrs, None),
        Item::Mod(item) => (&item.attrs, None),
        Item::Use(item) => (&item.attrs, None),
        _ => (&[], None),
    }
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    attributes.iter().any(|attribute| {
        let Meta::List(list) = &attribute.meta else { return false };
        let condition = list.tokens.to_string().replace(' ', "");
        list.path.is_ident("cfg") && (condition == "test" || condition.starts_with("all(test,"))
    })
}

fn path_attribute(attributes: &[Attribute]) -> Option<String> {
    let attribute = attributes.iter().find(|attribute| attribute.path().is_ident("path"))?;
    let Expr::Lit(ExprLit { lit: Lit::Str(path), .. }) = &attribute.meta.require_name_value().ok()?.value else {
        return None;
    };
    Some(path.value())
}
